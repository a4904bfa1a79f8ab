"""The paper's optimizers. Read accg.py for the methods, and then per_task.py for a step."""
