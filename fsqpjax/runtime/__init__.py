"""Running a method: the loop, its schedules, batching and the cache of programs."""
