"""Running a job: its driver, the two strategies, and the workers' tasks."""
