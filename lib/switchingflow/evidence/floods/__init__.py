"""Far more events in some stretch of time than this user usually has."""
