"""How a model is evaluated and maximised."""
