"""The paper, and speed. Each saves its finished pieces in results/, and resumes."""
