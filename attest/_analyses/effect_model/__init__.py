"""How an effect varies with some modifiers."""
