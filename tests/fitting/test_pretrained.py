"""`fit` on a real pretrained encoder, as transformers and PEFT wrap it."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from fitting.small import brief_fit, each_output
from torch.utils.data import DataLoader

import qsgmc

pytestmark = pytest.mark.slow
NAME = "sentence-transformers/all-MiniLM-L6-v2"
WORDS = (
    ["dog", "cat", "horse", "sheep", "goat", "rabbit", "wolf", "tiger", "mouse"],
    ["car", "bus", "truck", "train", "van", "tram", "taxi", "tractor", "bicycle"],
    ["apple", "pear", "plum", "banana", "cherry", "mango", "peach", "grape", "melon"],
)


def loader(words):
    """Each part of the data has other words, which only the pretrained weights can place."""
    from transformers import AutoTokenizer, DataCollatorWithPadding

    tokenizer = AutoTokenizer.from_pretrained(NAME)
    frames = "the {}", "I saw a {} today", "where is that {} now, do you know?"
    rows = [
        {**tokenizer(frame.format(word)), "label": label}
        for label, kind in enumerate(WORDS)
        for word, frame in itertools.product(kind[words], frames)
    ]
    return DataLoader(rows, 9, shuffle=True, collate_fn=DataCollatorWithPadding(tokenizer))


def with_lora():
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForSequenceClassification

    base = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=3)
    return get_peft_model(base, LoraConfig(task_type="SEQ_CLS", layers_to_transform=[5]))


def test_a_tuned_classifier_keeps_its_accuracy_and_is_served_from_its_folder(tmp_path):
    train, validation, test = (loader(part) for part in (slice(5), slice(5, 7), slice(7, None)))
    model = with_lora()
    adam = torch.optim.AdamW([each for each in model.parameters() if each.requires_grad], 0.01)
    for batch in itertools.chain.from_iterable([train] * 8):
        adam.zero_grad()
        model(**batch).loss.backward()
        adam.step()
    posterior = brief_fit(model, train, validation=validation, draws=30, max_steps=None)
    batch = test.collate_fn(test.dataset)
    labels, found = batch.pop("labels"), posterior(**batch)
    own = model.eval()(**batch).logits
    assert (found.mean.argmax(-1) == labels).sum() >= (own.argmax(-1) == labels).sum() - 1
    assert F.nll_loss(found.mean.log(), labels) < F.cross_entropy(own, labels)

    class Logits(torch.nn.ModuleDict):
        def forward(self):
            return model(**batch).logits

    each = each_output(Logits(dict(model.named_children())), posterior.samples, ()).softmax(-1)
    torch.testing.assert_close(found.entropy, torch.special.entr(each.mean(0)).sum(-1), rtol=1e-3, atol=1e-4)
    posterior.save(tmp_path)
    torch.testing.assert_close(qsgmc.Posterior.load(tmp_path, model)(**batch), found)
