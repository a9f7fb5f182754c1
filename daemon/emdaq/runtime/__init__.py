"""What every layer stands on: tasks, threads, the clock, the log and writes that a power cut cannot tear."""
