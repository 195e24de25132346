"""What a job is, and the handle of a submitted one."""
