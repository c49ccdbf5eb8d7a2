"""The default SoC estimator, `joint-ekf`. Read `gauge.py` first, and docs/model.md for the whole.

Charge is in rated capacities and current in C, positive on discharge. Depth is charge below full.

| Files | Job |
|---|---|
| gauge, state | Take each sample, and say what runs when a bin ends |
| counter, rest, cutoff | Sum samples into bins, and notice stops of the load and the cut-off |
| hypothesis, mixture, quantiles | One EKF, a weighted sum of them, and its median and interval |
| prior, tuning, first_sample, starts | What is believed before the evidence |
| bins, predict | The time update, and which evidence a bin gives |
| curve, voltage, resistance, lead_acid | Evidence from the voltage |
| ends, landmarks, gaps | Evidence from full, empty and rest, and across a gap |
| changes | Hypotheses of an unseen current, and of another capacity |
| posterior, review, reserve | What is published |
| learned, memory | What is stored |
"""
