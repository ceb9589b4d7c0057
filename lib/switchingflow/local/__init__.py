"""Holds a released command; the local engine is in `engines/local`."""
