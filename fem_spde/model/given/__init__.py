"""The one place where what a user gives, in whatever form, becomes values at our points."""
