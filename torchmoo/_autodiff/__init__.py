"""From losses to the products with their Jacobian G that a method needs."""
