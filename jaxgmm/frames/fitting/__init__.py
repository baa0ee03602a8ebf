"""The options that every front end takes, and the way from a model to a checked fit."""
