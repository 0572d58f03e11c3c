"""The description of a reliability problem."""
