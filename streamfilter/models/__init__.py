"""The classes that users hold, by what they describe, and the parameter file."""
