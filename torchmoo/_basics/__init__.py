"""What every part of torchmoo needs: losses, tensors, ranks, and torch's modes."""
