"""Distils an HMM from a language model, and steers that model to write sentences with some given words.

    python -m experiments.guided_sentences [--model NAME] [--chunks N]

It needs ``pip install ".[language]"``, and downloads the model by its name. Samples and the HMM are kept in
build/guided, and the sentences in results/guided_sentences.json, so that it resumes. It rewrites its part of
docs/results.md.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.cluster import MiniBatchKMeans
from transformers import AutoModelForCausalLM, AutoTokenizer

import jspn
from experiments.records import RESULTS, ROOT, Records, machine, markdown_table, replace_block

STATES, LENGTH, CHUNK, EMBEDDED_CHUNKS = 256, 32, 256, 12
PRIOR_COUNTS = (30.0, 100.0, 300.0)  # of each state's emissions, shared out as the language model's mean prediction
SENTENCES, SENTENCE_LENGTH, SHOWN = 200, (8, 24), (0, 1, 2, 3)
VOCABULARY = """
dog cat horse bird child woman doctor teacher farmer police river mountain city school garden kitchen road
bridge station market water bread coffee money music book letter window table car train ball snow rain morning night
winter summer found built opened walked carried watched bought played wrote lost old small cold quiet red"""


class Teacher:
    """Its texts start afresh, and have no line break and no end."""

    def __init__(self, name: str) -> None:
        self.tokenizer, self.model = (
            AutoTokenizer.from_pretrained(name),
            AutoModelForCausalLM.from_pretrained(name).eval(),
        )
        texts = self.tokenizer.batch_decode([[token] for token in range(len(self.tokenizer))])
        self.is_allowed = np.array(["\n" not in text for text in texts])
        self.is_allowed[self.tokenizer.all_special_ids] = False
        self.first, (self.full_stop,) = self.tokenizer.bos_token_id, self.tokenizer.encode(".")

    @torch.no_grad()
    @torch.autocast("cpu", torch.bfloat16, enabled=torch.ops.mkldnn._is_mkldnn_bf16_supported())
    def samples(self, seed: int) -> dict[str, np.ndarray]:
        """Tokens, the last layer's state after each, and the mean of the distributions that they were drawn from."""
        generator, cache = torch.Generator().manual_seed(seed), None
        tokens, states, total = [torch.full((CHUNK, 1), self.first)], [], 0
        for _ in range(LENGTH + 1):
            output = self.model.base_model(tokens[-1], cache=cache, use_cache=True)
            cache, state = output.cache, output.last_hidden_state[:, 0]
            probs = (
                self.model.get_output_embeddings()(state)
                .float()
                .masked_fill_(torch.tensor(~self.is_allowed), -np.inf)
                .softmax(1)
            )
            cumulative = probs.cumsum(1)
            tokens.append(
                torch.searchsorted(cumulative, torch.rand(CHUNK, 1, generator=generator) * cumulative[:, -1:])
            )
            states.append(state)
            total = total + probs.mean(0) / (LENGTH + 1)
        embedded = torch.stack(states[1:], 1)[: CHUNK * (seed < EMBEDDED_CHUNKS)]
        return {
            "tokens": torch.cat(tokens[1:-1], 1).numpy(),
            "states": embedded.half().numpy(),
            "mean": np.array(total.tolist()),
        }

    @torch.inference_mode()
    def log_prob(self, tokens: list[int]) -> float:
        logits = self.model(torch.tensor([[self.first, *tokens[:-1]]])).logits[0]
        return float(logits.log_softmax(1)[range(len(tokens)), tokens].sum())


def kept(path: Path, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    if not path.exists():
        with open(part := path.with_suffix(".part"), "wb") as stream:
            np.savez(stream, **make())
        part.replace(path)
    return dict(np.load(path))


def distilled(chunks: list[dict[str, np.ndarray]], path: Path) -> dict[str, Any]:
    """Latent variable distillation (Liu, Zhang and Van den Broeck, 2023), and then EM. The last chunk validates."""
    *train, valid = (chunk["tokens"] for chunk in chunks)
    rows, mean = np.vstack(train), np.mean([chunk["mean"] for chunk in chunks[:-1]], axis=0) + 1e-12
    embedded = np.vstack([chunk["states"] for chunk in chunks[:-1]]).astype(np.float32)
    points = (embedded - embedded.mean((0, 1))) / embedded.std((0, 1))
    clusters = MiniBatchKMeans(STATES, batch_size=4096, random_state=0).fit_predict(points.reshape(-1, points.shape[2]))
    states = clusters.reshape(points.shape[:2])
    circuit, params = jspn.hmm(rows, STATES, variables=len(mean))

    def proportions(prior: np.ndarray, *places: np.ndarray) -> np.ndarray:
        np.add.at(counts := prior.copy(), places, 1)
        return counts / counts.sum(-1, keepdims=True)

    params = jspn.set_params(circuit, params, "start", weights=proportions(np.full(STATES, 0.01), states[:, 0]))
    steps = proportions(np.full((STATES, STATES), 0.01), states[:, :-1], states[:, 1:])
    params = jspn.set_params(circuit, params, "transition", weights=steps)
    results = {}
    for count in PRIOR_COUNTS:
        prior = np.tile(count * mean, (STATES, 1))
        start = jspn.set_params(circuit, params, "emission", probs=proportions(prior, states, rows[: len(states)]))
        even = params._replace(log_weights=np.full(circuit.num_weights, np.log(0.01), np.float32))
        counts = np.exp(jspn.set_params(circuit, even, "emission", probs=prior).log_weights)
        rule = jspn.make_rule(circuit, partial(with_prior, jspn.cccp(circuit, 0), counts))
        results[count] = jspn.fit(rule, start, rows, valid, max_iter=12, tol=0)
    best = max(results, key=lambda count: results[count].history.valid.max())
    jspn.save(path, circuit, results[best].params)
    scores = {"valid": results[best].history.valid.max() / LENGTH, "unigrams": np.log(mean[valid]).mean()}
    return {"tokens": rows.size, "prior": best, **{key: float(score) for key, score in scores.items()}}


def with_prior(rule: jspn.Rule, counts: np.ndarray, params: jspn.Params, found: jspn.Statistics, evaluate: Any) -> Any:
    return rule.apply(params, found._replace(counts=found.counts + counts), evaluate)


def sentence(teacher: Teacher, model: jspn.Model, seed: int) -> dict[str, Any]:
    """One sampled with the guide, and one with its mask alone."""
    words = np.random.default_rng(seed).choice(VOCABULARY.split(), 3 + seed % 3, replace=False).tolist()
    rule = jspn.containing([teacher.tokenizer.encode(f" {word}") for word in words], len(teacher.is_allowed))
    guide = jspn.hmm_guide(*model, *rule, length=SENTENCE_LENGTH, end=teacher.full_stop, weights=teacher.is_allowed)
    result: dict[str, Any] = {"words": words}
    for name, strength in ("guided", 1), ("masked", 0):
        processor, seconds = jspn.logits_processor(guide, strength), []

        def timed(tokens: Any, scores: Any, processor: Any = processor, seconds: list[float] = seconds) -> Any:
            started = time.perf_counter()
            scores = processor(tokens, scores)
            seconds.append(time.perf_counter() - started)
            return scores

        torch.manual_seed(seed)
        prompt, started = torch.tensor([[teacher.first]]), time.perf_counter()
        options = {"do_sample": True, "top_k": 50, "eos_token_id": teacher.full_stop, "pad_token_id": teacher.first}
        tokens = teacher.model.generate(
            prompt,
            attention_mask=torch.ones_like(prompt),
            logits_processor=[timed],
            max_new_tokens=guide.longest,
            **options,
        )[0, 1:].tolist()
        of_model, text = (time.perf_counter() - started - sum(seconds)) / len(tokens), teacher.tokenizer.decode(tokens)
        result[name] = {
            "text": text,
            "obeys": all(f" {word}" in text for word in words) and text.endswith("."),
            "tokens": len(tokens),
            "log_prob": round(teacher.log_prob(tokens), 3),
            "added": round(float(np.mean(seconds)), 5),
            "model": round(of_model, 5),
        }
    return result


def visible(text: str) -> str:
    """For a span of code in Markdown."""
    return "".join(each if each.isprintable() and each != "`" else f"\\u{ord(each):04x}" for each in text.strip())


def report(done: dict[str, Any]) -> str:
    runs, hmm, rows = [done[f"sentence {seed}"] for seed in range(SENTENCES)], done["hmm"], []
    for name, title in ("guided", "with the guide"), ("masked", "masked by the automaton"):
        own = {key: np.array([run[name][key] for run in runs]) for key in runs[0][name]}
        scores = own["log_prob"].mean(), own["log_prob"].sum() / own["tokens"].sum()
        times = " + ".join(f"{1000 * np.median(own[key]):.1f}" for key in ("model", "added"))
        rows.append(
            [title, own["obeys"].sum(), f"{own['tokens'].mean():.1f}", *(f"{each:.2f}" for each in scores), times]
        )
    header = [f"{SENTENCES} sentences", "obey", "tokens", "log-likelihood", "for a token", "ms a token: model + guide"]
    shown = [
        f"- *{', '.join(runs[seed]['words'])}*\n"
        + "\n".join(f"    - {name}: `{visible(runs[seed][name]['text'])}`" for name in ("guided", "masked"))
        for seed in SHOWN
    ]
    return (
        f"The HMM has {STATES} states, and saw {hmm['tokens']:,} tokens. On others it scores {hmm['valid']:.2f} nats a "
        f"token, where unigrams score {hmm['unigrams']:.2f}.\n\n{markdown_table(header, rows)}\n\n"
        f"The sentences of the first {len(SHOWN)} seeds:\n\n" + "\n".join(shown)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="distilbert/distilgpt2", metavar="NAME", help="or a folder")
    parser.add_argument("--chunks", type=int, default=40, metavar="N", help=f"of {CHUNK} samples (default: 40)")
    arguments = parser.parse_args()
    teacher, records = Teacher(arguments.model), Records(RESULTS / "guided_sentences.json")
    if records.once("settings", lambda: vars(arguments)) != vars(arguments):
        parser.error(f"{records.path} has other settings; delete it to start afresh")
    (folder := ROOT / "build" / "guided" / Path(arguments.model).name).mkdir(parents=True, exist_ok=True)

    if not (path := folder / f"hmm of {arguments.chunks}.jspn").exists():
        chunks = [kept(folder / f"{seed}.npz", partial(teacher.samples, seed)) for seed in range(arguments.chunks)]
        records.done.pop("hmm", None)
        records.timed("hmm", partial(distilled, chunks, path))
    model = jspn.load(path)
    records.once("machine", machine)
    for seed in range(SENTENCES):
        records.once(f"sentence {seed}", partial(sentence, teacher, model, seed))
    replace_block(ROOT / "docs" / "results.md", "sentences", report(records.done))


if __name__ == "__main__":
    main()
