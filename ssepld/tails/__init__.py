"""The search behind ``tail``: the chance that a total X = ±*A* reaches a level by a given time.

Cloning with the weight e^(θX) makes that level typical. Taking the weight off again gives

    P(X ≥ level) = Z·⟨e^(−θX)·1[X ≥ level]⟩_θ,

and each run's estimate of this product is unbiased at any population. So errors come from
independent runs alone. But the mean of such runs may be carried by a run that is never seen, when
all the others are too low together. Most of the work goes into avoiding that, and noticing it.

`courses`
    Ways to run at one bias, with a guide that knows how much time is left.
`look_ahead`
    The course of a model whose jumps can be listed.
`runs`
    What is kept of a run, and what independent runs say together.
`guidance`
    Which courses to take at one bias.
`ladder`
    Which bias to take for each level.
`heavy`
    The one kind of tail for which no bias will do.
`measurement`
    The runs that count, and the checks on them.
`search`
    All of this in order, for a list of levels.
"""
