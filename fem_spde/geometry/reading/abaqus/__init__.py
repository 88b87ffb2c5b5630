"""Reading the input files of Abaqus and CalculiX, flat or as an assembly of parts.

meshio knows none of the elements for heat transfer, and silently misplaces or drops parts.
"""
