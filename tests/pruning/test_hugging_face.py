"""A cut or pruned transformers model must load as what it is, or fail aloud."""

import copy
import io

import pytest
import torch
from architectures import GPT, SIZES, hugging_face, multiply_adds
from helpers import python
from torch import nn
from torch.utils.data import DataLoader

import qsgmc
from qsgmc.schedules import Slim

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:compact could not", "ignore:Slim cannot slim")]
SHARED_KEYS = {"hidden_size": 48, "num_attention_heads": 12, "num_key_value_heads": 4, "intermediate_size": 32}
DECODER = SIZES | SHARED_KEYS | {"vocab_size": 20, "eos_token_id": None}
T5 = {"vocab_size": 20, "d_model": 32, "d_ff": 96, "d_kv": 8, "num_heads": 4, "num_layers": 2}
# The class, its config's class, and the sizes.
MODELS = {
    "BERT": ("BertForSequenceClassification", "BertConfig", SIZES | {"vocab_size": 20}),
    "DistilBERT": (
        "DistilBertForMaskedLM",
        "DistilBertConfig",
        {"vocab_size": 20, "dim": 32, "n_layers": 2, "n_heads": 4, "hidden_dim": 96},
    ),
    "GPT-2": ("GPT2LMHeadModel", "GPT2Config", GPT),
    "ViT": (
        "ViTForImageClassification",
        "ViTConfig",
        SIZES | {"image_size": 16, "patch_size": 4, "intermediate_size": 128},
    ),
    "DINOv2": ("Dinov2ForImageClassification", "Dinov2Config", SIZES | {"image_size": 16, "patch_size": 4}),
    "Llama": ("LlamaForCausalLM", "LlamaConfig", DECODER),
    "Qwen2": ("Qwen2ForCausalLM", "Qwen2Config", DECODER),
    "Qwen3": ("Qwen3ForCausalLM", "Qwen3Config", DECODER | {"head_dim": 8}),
    "Phi-3": ("Phi3ForCausalLM", "Phi3Config", DECODER | {"intermediate_size": 96, "pad_token_id": 0}),
    "T5": ("T5ForConditionalGeneration", "T5Config", T5 | {"decoder_start_token_id": 0}),
}


def built(name):
    kind, config, sizes = MODELS[name]
    return hugging_face(kind, config, **sizes).eval()


def batch(name, rows, length=8):
    if "image_size" in MODELS[name][2]:
        return {"pixel_values": torch.randn(rows, 3, 16, 16)}
    mask = (torch.arange(length) < torch.randint(length // 2, length + 1, (rows, 1))).long()
    found = {"input_ids": torch.randint(20, (rows, length)), "attention_mask": mask}
    return found | {"decoder_input_ids": found["input_ids"]} if name == "T5" else found


def assert_alike(first, second, name):
    inputs = batch(name, 3, 11)
    torch.testing.assert_close(first(**inputs).logits, second(**inputs).logits, rtol=1e-4, atol=1e-4)
    for cache in ("dynamic", "static") if first.can_generate() else ():
        options = {"max_new_tokens": 5, "cache_implementation": cache, "disable_compile": True, "pad_token_id": 0}
        assert torch.equal(*(each.generate(inputs["input_ids"][:1], **options) for each in (first, second)))


def reloaded(model, folder):
    model.save_pretrained(folder)
    found, news = type(model).from_pretrained(folder, output_loading_info=True)
    assert not any(news.values())
    return found


@pytest.mark.parametrize("name", MODELS)
def test_a_uniform_cut_has_a_true_config(name, tmp_path):
    model, inputs = built(name), batch(name, 256)
    before = model.config.to_dict()
    small = qsgmc.compact(model, inputs, cost=0.7, uniform=True)
    assert type(small) is type(model) and model.config.to_dict() == before
    assert 0.55 < multiply_adds(small, inputs) / multiply_adds(model, inputs) <= 0.7
    assert_alike(reloaded(small, tmp_path), small, name)


def test_it_loads_in_a_process_without_qsgmc(tmp_path):
    small = qsgmc.compact(built("Llama"), batch("Llama", 64), cost=0.6, uniform=True, multiple_of=8)
    assert small.config.num_key_value_heads == 2 and small.config.intermediate_size % 8 == 0
    small.save_pretrained(tmp_path)
    code = "import sys, torch; sys.modules['qsgmc'] = None; from transformers import AutoModelForCausalLM as Auto\n"
    found = python(
        "-c", code + f"print(Auto.from_pretrained({str(tmp_path)!r})(torch.ones(1, 4).long()).logits.sum().item())"
    )
    assert float(found.split()[-1]) == pytest.approx(small(torch.ones(1, 4).long()).logits.sum().item(), rel=1e-4)


@pytest.mark.parametrize("name", ["BERT", "GPT-2", "Llama"])
def test_a_cut_that_no_config_describes_fails_aloud_there_and_loads_by_torch(name, tmp_path):
    small = qsgmc.compact(built(name), batch(name, 256), cost=0.4)
    with pytest.raises(RuntimeError, match="mismatch"):
        reloaded(small, tmp_path)
    torch.save(small, saved := io.BytesIO())
    assert b"qsgmc" not in saved.getvalue()
    assert_alike(torch.load(io.BytesIO(saved.getvalue()), weights_only=False), small, name)


def test_an_encoder_inside_a_users_model_keeps_its_class(tmp_path):
    class Tagger(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder, self.head = built("DistilBERT"), nn.Linear(20, 3)

        def forward(self, input_ids, attention_mask):
            return self.head(self.encoder(input_ids, attention_mask).logits)

    loader = DataLoader([batch("BERT", 32) | {"labels": torch.zeros(32)} for _ in range(4)], batch_size=None)
    small = qsgmc.compact(Tagger(), loader, cost=0.7, uniform=True)
    assert small.encoder.config.hidden_dim < 96
    assert_alike(reloaded(small.encoder, tmp_path), small.encoder, "DistilBERT")


def test_what_a_config_cannot_reach_is_refused_with_the_least():
    with pytest.raises(ValueError, match=r"needs 0\.5\d* of.*only what its config can describe"):
        qsgmc.compact(built("BERT"), batch("BERT", 256), cost=0.3, uniform=True)


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("name", ["Llama", "Qwen3"])
def test_slim_takes_heads_that_share_their_keys(name, uniform, tmp_path):
    model, example = built(name), batch(name, 1)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    schedule = Slim(optimizer, 6, model, example, cost=0.4, uniform=uniform)
    for _ in range(6):
        optimizer.zero_grad()
        model(**(inputs := batch(name, 4)), labels=inputs["input_ids"]).loss.backward()
        optimizer.step()
        schedule.step()
    small = qsgmc.compact(model, example, uniform=uniform)
    assert multiply_adds(small, example) <= 0.4 * multiply_adds(model, example)
    assert_alike(reloaded(small, tmp_path) if uniform else small, model, name)


@pytest.mark.parametrize("name", ["Llama", "GPT-2"])
def test_a_pruned_model_is_saved_as_a_plain_one(name, tmp_path):
    model, fresh = built(name), built(name)
    qsgmc.prune(model, keep=5000)
    assert_alike(reloaded(model, tmp_path), model, name)
    qsgmc.prune(fresh, threshold=0)
    fresh.load_state_dict(model.state_dict())
    assert_alike(fresh, model, name)
    assert [p.shape for p in fresh.parameters()] == [p.shape for p in model.parameters()]


@pytest.mark.parametrize("safe", [False, True])
def test_lora_is_not_merged_into_a_pruned_weight(safe):
    import peft

    qsgmc.prune(model := built("Llama"), keep=5000)
    tuned = peft.get_peft_model(model, peft.LoraConfig(target_modules=["v_proj"], init_lora_weights=False))
    expected = copy.deepcopy(tuned)
    with pytest.raises(RuntimeError, match=r"qsgmc\.densify"):
        tuned.merge_and_unload(safe_merge=safe)
    assert_alike(qsgmc.densify(tuned).merge_and_unload(), expected, "Llama")


@pytest.mark.parametrize("cost", [None, 0.8])
def test_a_weight_norm_that_the_class_sets_up_is_saved_as_one(cost, tmp_path):
    sizes = {"conv_dim": [16], "conv_stride": [5], "conv_kernel": [10], "num_conv_pos_embedding_groups": 2}
    model = hugging_face("Wav2Vec2ForCTC", "Wav2Vec2Config", **SIZES | sizes, num_conv_pos_embeddings=4).eval()
    small, sound = qsgmc.compact(model, torch.randn(64, 100), cost=cost, uniform=True), torch.randn(3, 200)
    torch.testing.assert_close(reloaded(small, tmp_path)(sound).logits, small(sound).logits)


def test_experts_that_cannot_be_cut_still_count():
    model = hugging_face("MixtralForCausalLM", "MixtralConfig", **DECODER | {"intermediate_size": 256}).eval()
    with pytest.raises(ValueError, match=r"needs 0\.9\d* of"):
        qsgmc.compact(model, batch("Llama", 64), cost=0.75)
