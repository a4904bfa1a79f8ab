"""Three jobs of the kinds that users bring: dense prediction, fine-tuning, and PPO.

Each has ``goals``, the names of its ``columns``, and ``metrics(is_test)``, of which more is better.
"""

import statistics
from functools import cache
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy, interpolate, max_pool2d, mse_loss
from torch.nn.utils.rnn import pad_sequence

from examples.applications import ppo
from examples.benchmarks.problems import snips

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
IGNORED = -100  # cross_entropy leaves this label out.


def block(inputs, outputs):
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()
    )


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.ModuleList([block(1, 8), block(8, 16), block(16, 32)])
        self.bottom = block(32, 32)
        self.up = nn.ModuleList([block(32 + 16, 16), block(16 + 8, 12)])
        self.segments = nn.Conv2d(12, 11, 1)  # A pixel is background, or part of one of ten digits.
        self.image = nn.Conv2d(12, 1, 1)
        self.digit = nn.Linear(32, 10)

    def forward(self, images):
        fine = self.down[0](images)
        middle = self.down[1](max_pool2d(fine, 2))
        coarse = self.bottom(self.down[2](max_pool2d(middle, 2)))
        features = coarse
        for layer, skipped in zip(self.up, (middle, fine), strict=True):
            features = layer(torch.cat([interpolate(features, scale_factor=2), skipped], 1))
        return self.segments(features), self.image(features), self.digit(coarse.mean((2, 3)))


class DensePrediction:
    """From a noisy digit: its segmentation by class, the clean image, and the class."""

    steps = 300
    goals = "all"
    columns = ("mIoU, %", "PSNR, dB", "Accuracy, %")
    BATCH = 32
    HELD_OUT = 1000
    NOISE = 0.3

    def __init__(self, seen, unseen):
        self.model = UNet()
        self.train = seen.take(slice(self.HELD_OUT, None))
        self.validation = seen.take(slice(self.HELD_OUT))
        self.test = unseen.take(slice(self.HELD_OUT))

    def draw(self):
        return self.train.take(torch.randint(len(self.train.labels), (self.BATCH,)))

    def losses(self, images, labels):
        (segments, image, digit), truths = self._predict(images, labels)
        return {
            "segments": cross_entropy(segments, truths[0]),
            "image": mse_loss(image, truths[1]),
            "digit": cross_entropy(digit, truths[2]),
        }

    def metrics(self, is_test):
        (segments, image, digit), truths = self._predict(
            *(self.test if is_test else self.validation)
        )
        pairs = 11 * truths[0] + segments.argmax(1)
        confusion = pairs.flatten().bincount(minlength=11 * 11).view(11, 11)
        overlap = confusion.diagonal() / (
            confusion.sum(0) + confusion.sum(1) - confusion.diagonal()
        )
        return [
            100 * overlap.nanmean().item(),
            -10 * mse_loss(image, truths[1]).log10().item(),
            100 * (digit.argmax(1) == truths[2]).float().mean().item(),
        ]

    def _predict(self, images, labels):
        clean = images.view(-1, 1, 28, 28) / 255
        segments = (clean[:, 0] > 0.5) * (labels[:, None, None] + 1)
        return self.model(clean + self.NOISE * torch.randn_like(clean)), (segments, clean, labels)


@cache
def tokenised(folder: Path):
    """SNIPS in the encoder's tokens. A word's slot is the label of its first token."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    _, slots, intents, names, sizes = snips.load(folder)
    sentences = [words for part in snips.lines(folder, "seq.in") for words in part]
    encoded = tokenizer(sentences, is_split_into_words=True)
    labels = []
    for row, tags in enumerate(slots.tolist()):
        words = encoded.word_ids(row)
        pairs = zip([None, *words], words, strict=False)
        labels.append([IGNORED if word in (None, last) else tags[word] for last, word in pairs])
    tokens = pad_sequence(list(map(torch.tensor, encoded["input_ids"])), batch_first=True)
    labels = pad_sequence(list(map(torch.tensor, labels)), True, IGNORED)
    return tokens, labels, intents[:, 0], names, sizes


class Tagger(nn.Module):
    def __init__(self, encoder, slots, intents):
        super().__init__()
        self.encoder = encoder
        self.slots = nn.Linear(encoder.config.hidden_size, slots)
        self.intent = nn.Linear(encoder.config.hidden_size, intents)

    def embed(self, tokens):
        """Each token's state, and the sentence's embedding, which is their normalised mean."""
        mask = tokens != 0
        states = self.encoder(input_ids=tokens, attention_mask=mask).last_hidden_state
        return states, nn.functional.normalize((states * mask[..., None]).sum(1))

    def forward(self, tokens):
        states, embedding = self.embed(tokens)
        return self.intent(states[:, 0]), self.slots(states), embedding


class FineTuning:
    """LoRA for SNIPS's intent and slots, with a penalty for leaving the pretrained embedding."""

    steps = 120
    goals = ("intent", "slots")
    columns = ("Accuracy, %", "Slot F1, %", "Cosine, %")
    BATCH = 16
    HELD_OUT = 320
    PENALTY = 0.3

    def __init__(self, tokens, slots, intents, names, sizes, encoder=ENCODER, cache=None):
        from peft import LoraConfig, get_peft_model
        from transformers import AutoModel

        self.tokens, self.slots, self.intents, self.names = tokens, slots, intents, names
        train, validation, test = torch.arange(len(tokens)).split(sizes)
        self.validation = validation[: self.HELD_OUT]
        self.test = test[: self.HELD_OUT]
        # Batches of sentences with similar lengths need little padding.
        chosen = train[torch.randperm(len(train), generator=torch.Generator().manual_seed(0))]
        self.batches = self._by_length(chosen[: self.steps * self.BATCH])
        self.order = []

        lora = LoraConfig(r=8, lora_alpha=16, target_modules=["query", "value"])
        encoder = get_peft_model(AutoModel.from_pretrained(encoder), lora)
        self.model = Tagger(encoder, len(names), int(intents.max()) + 1).eval()
        # The embeddings of the pretrained model, which several runs may share.
        self.pretrained = {} if cache is None else cache
        if not self.pretrained:
            for rows in [*self.batches, *self._by_length(torch.cat([self.validation, self.test]))]:
                with torch.no_grad():
                    embeddings = self.model.embed(self._unpadded(self.tokens, rows))[1]
                self.pretrained.update(zip(rows.tolist(), embeddings, strict=True))
        self.model.train()

    def draw(self):
        self.order = self.order or torch.randperm(len(self.batches)).tolist()
        return (self.batches[self.order.pop()],)

    def losses(self, rows):
        intents, slots, cosines = self._predict(rows)
        return {
            "intent": cross_entropy(intents, self.intents[rows]),
            "slots": cross_entropy(slots.mT, self._unpadded(self.slots, rows)),
            "penalty": self.PENALTY * (1 - cosines.mean()),
        }

    def metrics(self, is_test):
        hits, cosines, guessed, true = [], [], [], []
        for rows in self._by_length(self.test if is_test else self.validation):
            intents, slots, of_batch = self._predict(rows)
            hits += (intents.argmax(1) == self.intents[rows]).tolist()
            cosines += of_batch.tolist()
            for guesses, labels in zip(
                slots.argmax(2), self._unpadded(self.slots, rows), strict=True
            ):
                guessed += [self.names[tag] for tag in guesses[labels != IGNORED]] + ["O"]
                true += [self.names[tag] for tag in labels[labels != IGNORED]] + ["O"]
        scores = statistics.fmean(hits), snips.f1_score(guessed, true), statistics.fmean(cosines)
        return [100 * score for score in scores]

    def _predict(self, rows):
        intents, slots, embeddings = self.model(self._unpadded(self.tokens, rows))
        pretrained = torch.stack([self.pretrained[row] for row in rows.tolist()])
        return intents, slots, (embeddings * pretrained).sum(1)

    def _by_length(self, rows):
        return rows[self.tokens[rows].count_nonzero(1).argsort(stable=True)].split(self.BATCH)

    def _unpadded(self, padded, rows):
        return padded[rows, : self.tokens[rows].count_nonzero(1).max()]


class CartPole:
    """The PPO example. It has no held-out set, so its rate is chosen on a seed of its own."""

    steps = ppo.UPDATES * ppo.EPOCHS * ppo.MINIBATCHES
    goals = tuple(ppo.GOALS)
    columns = ("Return",)

    def __init__(self):
        self.model = ppo.ActorCritic()
        self.carts = ppo.CartPoles()
        self._minibatches = ppo.minibatches(self.model, self.carts, ppo.UPDATES)

    def draw(self):
        return next(self._minibatches)

    def losses(self, *minibatch):
        return ppo.losses(self.model, *minibatch)

    def metrics(self, is_test):
        return [self.carts.recent_return()]
