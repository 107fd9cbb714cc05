"""What a campaign is: its options, and the inputs and outputs that they describe."""
