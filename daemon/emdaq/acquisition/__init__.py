"""The data path of a run: from the digitiser and sensors to the disk and the processor."""
