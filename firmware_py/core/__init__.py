"""The tick: readings and commands in, outputs and messages out, with no I/O."""
