"""SNIPS: the intent of each request to a voice assistant, and the slot of each of its words."""

from collections import Counter
from functools import cache
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from examples.benchmarks.problems.labelled import Labelled, found

PADDING, UNKNOWN = 0, 1
LEAST_COUNT = 3  # a rarer word is unknown, so that the network learns what to do with those
EMBEDDING, WIDTH, WINDOW = 32, 96, 5


def lines(folder: Path, file: str):
    """The split lines of one file, for the training, validation and test parts."""
    paths = (found(folder / "snips" / part / file) for part in ("train", "valid", "test"))
    return [[line.split() for line in path.read_text("utf-8").splitlines()] for path in paths]


@cache
def load(folder: Path):
    """Padded words and slots, the intents, the slots' names, and the sizes of the three parts."""

    def numbered(parts, names):
        numbers = {name: number for number, name in enumerate(names, start=UNKNOWN + 1)}
        lines = [[numbers.get(name, UNKNOWN) for name in line] for part in parts for line in part]
        return pad_sequence(list(map(torch.tensor, lines)), batch_first=True)

    words, slots, intents = (lines(folder, file) for file in ("seq.in", "seq.out", "label"))
    counts = [
        Counter(name for line in kind[0] for name in line) for kind in (words, slots, intents)
    ]
    common = [word for word, count in counts[0].items() if count >= LEAST_COUNT]
    tensors = numbered(words, common), numbered(slots, counts[1]), numbered(intents, counts[2])
    return *tensors, ["O", "B-unknown", *counts[1]], list(map(len, words))


class Reader(nn.Module):
    def __init__(self, words, slots, intents):
        super().__init__()
        self.embedding = nn.Embedding(words, EMBEDDING, padding_idx=PADDING)
        self.window = nn.Conv1d(EMBEDDING, WIDTH, WINDOW, padding="same")
        self.intent, self.slots = nn.Linear(WIDTH, intents), nn.Linear(2 * WIDTH, slots)

    def forward(self, words):
        """Logits for each sentence, and for each word that is no padding."""
        are_words = words != PADDING
        near = self.window(self.embedding(words).mT).mT.relu() * are_words[..., None]
        whole = near.amax(1)
        both = torch.cat([near[are_words], whole[are_words.nonzero()[:, 0]]], dim=1)
        return self.intent(whole), self.slots(both)


def spans(tags):
    """The start, end and kind of each slot in a sequence of B-, I- and O tags."""
    closed, start, kind = set(), 0, None
    for position, tag in enumerate([*tags, "O"]):
        if tag != f"I-{kind}":
            if kind:
                closed.add((start, position, kind))
            start, kind = position, tag[2:]
    return closed


def f1_score(guessed_tags, true_tags):
    """Of whole slots."""
    guessed, true = spans(guessed_tags), spans(true_tags)
    return 2 * len(guessed & true) / (len(guessed) + len(true))


class Snips(Labelled):
    steps, higher_is_better = 300, (True, True)

    def __init__(self, words, slots, intents, names, sizes):
        self.words, self.slots, self.intents, self.names = words, slots, intents[:, 0], names
        self.model = Reader(*(int(kind.max()) + 1 for kind in (words, slots, intents)))
        _, self.validation, self.test = torch.arange(len(words)).split(sizes)
        self.train, self.known = torch.randperm(sizes[0]), torch.ones(len(words), 2, dtype=bool)

    def of_each(self, rows):
        are_words, (intents, slots) = self._read(rows)
        of_words = cross_entropy(slots, self.slots[rows][are_words], reduction="none")
        summed = torch.zeros(len(rows)).index_add(0, are_words.nonzero()[:, 0], of_words)
        of_intents = cross_entropy(intents, self.intents[rows], reduction="none")
        return torch.stack([of_intents, summed / are_words.sum(1)], dim=1)

    def metrics(self, rows):
        """The intents' accuracy, and the F1 score of whole slots."""
        are_words, (intents, slots) = self._read(rows)
        guesses = torch.zeros_like(self.slots[rows]).masked_scatter(are_words, slots.argmax(1))
        guessed, true = (
            [self.names[tag] for tag in tags.flatten().tolist()]
            for tags in (guesses, self.slots[rows])
        )
        accuracy = (intents.argmax(1) == self.intents[rows]).float().mean().item()
        return [accuracy, f1_score(guessed, true)]

    def _read(self, rows):
        are_words = self.words[rows] != PADDING
        return are_words, self.model(self.words[rows, : are_words.sum(1).max()])
