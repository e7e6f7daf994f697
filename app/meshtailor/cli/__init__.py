"""The command line. It loads nothing heavy until a command needs it."""
