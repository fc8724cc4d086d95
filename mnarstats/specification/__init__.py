"""Arguments, designs and the survey's columns in; a checked problem on arrays out."""
