"""Reading each device once, to say what is wrong with it. Nothing here writes an output."""
