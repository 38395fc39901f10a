"""Whether the inputs have changed, which takes no labels. docs/explanation/input-watch.md has the method."""
