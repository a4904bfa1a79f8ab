"""The methods' mathematics, in four stages that know nothing of each other.

The rows of G are the task gradients at the look-ahead point y, u = y − x is the momentum,
and S is the diagonal of step sizes:

    scale     the length of each row of G
    metric    S
    weigh     θ, such as the argmin over the simplex of ½ θᵀ(G S Gᵀ)θ − θᵀ(G u)
    move      u ← β (u − S Gᵀθ),    y ← y − S Gᵀθ + u

Each file has its formulas first, as functions that `minimize` shares: tasks run along the last
dimension, and any before it are a batch. The optimizers' stage follows, with its state. A name
that ends in an underscore updates its first arguments in place.
"""
