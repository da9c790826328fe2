"""`dlb evaluate`: a calibration and the standard comparisons on somebody's servers, as one report.

servers      what the servers say of themselves, and which of them are alike
programme    the workloads, the routers, and how long it all takes
loads        each workload's lengths and rate, from the calibration
runner       the steps, in order
findings     what was found, in sentences
record       `evaluation.json`, which holds only what may be sent to a stranger
folder       that file and the page, kept up to date
page         the report
summary      its short form, for the terminal
"""
