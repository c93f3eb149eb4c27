"""What users have from each release, and the tests that it all still works."""
