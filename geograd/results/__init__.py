"""What a calibration gives back: its values, summary, report and stored form. No solver is in here.

In: a `ScanRecord` from a calibration, or calibration.json.
Out: `ScanResult`, which each adapter gives its toolbox's form.
"""
