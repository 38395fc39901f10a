"""Whether the inputs have changed, which takes no labels. docs/explanation/inputs.md has the method."""
