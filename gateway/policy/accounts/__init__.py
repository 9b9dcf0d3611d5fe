"""Who is who. Everything here but `office` blocks, and runs on a PipeWorker."""
