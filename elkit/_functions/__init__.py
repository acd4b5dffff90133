"""From a user's g to the model's functional or equations, or to an error that says why not."""
