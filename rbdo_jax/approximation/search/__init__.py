"""The searches for design points and MPTPs, with their checks and derivatives."""
