"""The tail-model protocol, and the models that come with elkit."""
