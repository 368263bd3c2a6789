"""From the user's arguments to one problem: options, inputs, references and recipes."""
