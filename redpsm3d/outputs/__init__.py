"""From a result to something to look at: files for other programs, a report, and scores."""
