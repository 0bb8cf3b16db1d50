"""Equivalent forms of one problem give the same answers, estimates and warnings."""

from functools import cache

import pytest

from tests.equivalent_forms import AXES, FORMS, QUESTIONS, TRAPS, Form, answers, disagreements, drawn, suits

# By seed, the forms that are left to `python -m tests.equivalent_forms`, since each takes several seconds.
SLOW_FORMS = {
    0: ("lowrank",),
    1: ("complex", "lowrank"),
    3: (),
    4: (),
    5: ("complex", "system", "lowrank", "spread"),
    6: (),
    7: ("lowrank",),
    9: (),
    11: (),
    12: (),
    14: ("complex", "stratonovich"),
    16: (),
    18: (),
    19: (),
    21: (),
    26: ("complex", "system", "lowrank", "spread"),
    30: (),
    33: ("lowrank", "spread"),
    46: (),
    51: (),
    72: ("complex", "lowrank", "spread"),
    122: tuple(FORMS.keys() - {"other data"}),
}
PAIRS = [
    (seed, name)
    for seed, slow in SLOW_FORMS.items()
    for name, form in FORMS.items()
    if name not in slow and suits(drawn(seed), form)
]


@cache
def plain_answers(seed):
    return answers(drawn(seed), Form())


@pytest.mark.parametrize(("seed", "name"), PAIRS)
def test_a_form_agrees_with_the_plain_one(seed, name):
    base = plain_answers(seed)
    assert base.values
    assert disagreements(base, answers(drawn(seed), FORMS[name]), FORMS[name]) == []


def test_every_form_meets_every_question_that_it_suits():
    problems = [drawn(seed) for seed in SLOW_FORMS]
    assert {problem.axis for problem in problems} == set(AXES)
    assert {problem.trap for problem in problems} == set(TRAPS)
    tried = {(drawn(seed).question, name) for seed, name in PAIRS}
    possible = {
        (drawn(seed).question, name) for seed in range(150) for name in FORMS if suits(drawn(seed), FORMS[name])
    }
    assert {question for question, _ in tried} == set(QUESTIONS)
    assert tried == possible
