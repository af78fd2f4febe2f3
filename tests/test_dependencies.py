"""The dependencies that only a terminal or a rare file calls for."""

import functools

import tqdm
from helpers import mmm

import jaxpa as pa
from jaxpa.files.text import decode


def test_the_progress_bar_shows_and_changes_no_number(capsys, monkeypatch):
    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    run = functools.partial(pa.estimate, mmm(0.5), replications=8, length=99, warmup=0, method="none")
    assert run(progress=True).metrics == run(progress=False).metrics
    assert "simulating   0% |" in capsys.readouterr().err


def test_a_code_page_is_guessed_when_no_usual_one_fits():
    text = "λεπτά,σχόλιο\n" + "12,ο πελάτης περίμενε στην ουρά μέχρι να ελευθερωθεί το ταμείο\n" * 20
    assert decode(text.encode("cp737"), names=["λεπτά"]) == text
