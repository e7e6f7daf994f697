"""Random fields: functions of position and of a vector of independent normal numbers."""
