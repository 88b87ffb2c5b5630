"""The scheme of a level without steps."""
