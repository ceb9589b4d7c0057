"""Numbers that lie far from what this user and this action usually have."""
