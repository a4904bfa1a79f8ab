"""From losses to G u, G S Gᵀ and Gᵀθ, over calls and ranks. Nothing here knows of a method."""
