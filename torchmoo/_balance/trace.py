"""The few numbers that a limit keeps of a loss and its gradient."""

from dataclasses import dataclass

from torchmoo._balance.means import followed, memory_across, running_mean

_STALE = 128  # steps


@dataclass(slots=True)
class Trace:
    age: int = 0  # steps since it first came
    seen: int = 0  # steps with a loss
    presence: float = 1.0  # the share of recent steps with a loss
    signed: bool = False  # it has been negative, so ratios of it mean nothing
    loss: float = 0.0  # a running mean
    peak: float = 0.0

    square: float = 0.0  # a running mean of the gradient's squared norm
    readings: int = 0
    read_at: int = -1
    loss_then: float = 0.0

    @property
    def square_now(self) -> float:
        return self.square if self.signed else followed(self.square, self.loss, self.loss_then)

    def take_loss(self, value: float | None) -> None:
        self.presence = running_mean(self.presence, float(value is not None), self.age, 0.99)
        self.age += 1
        if value is None:
            return
        self.loss = running_mean(self.loss, value, self.seen)
        self.seen, self.signed = self.seen + 1, self.signed or value < 0
        self.peak = max(self.peak, self.loss)

    def take_norm(self, norm: float, step: int) -> None:
        """A norm of zero is no reading: the batch had no labels, or a head starts at zero."""
        if norm:
            memory = memory_across(step - self.read_at)
            self.square = running_mean(self.square_now, norm * norm, self.readings, memory)
            self.readings, self.loss_then = self.readings + 1, self.loss
        self.read_at = step

    def drop_stale_readings(self, step: int) -> None:
        """After long without a reading, the next one replaces the mean."""
        if step - self.read_at > _STALE:
            self.readings, self.read_at = 0, -1
