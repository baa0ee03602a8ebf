"""The labelled calls, a folder for each family of models. No family imports another, but `stata` calls `dynamic`."""
