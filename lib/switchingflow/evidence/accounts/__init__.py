"""Users and cases that are unlike the others as a whole: too regular, or too erratic."""
