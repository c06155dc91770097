"""What is measured on a movie: the time of each change, displacement and strain."""
