"""The operations, a file for each subject. `table` lists them all."""
