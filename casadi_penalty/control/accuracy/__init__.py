"""How far a transcription's answer is from the continuous problem's."""
