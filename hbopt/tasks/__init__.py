"""The tasks: functions of a study's definition that evaluate, optimize, fit or sample it."""
