"""Loss weighting inside DeepXDE, Lightning and the Hugging Face Trainer.

Each module imports only its own framework.
"""
