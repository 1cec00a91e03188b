"""What an operator can know from the case, the history and the meters: state estimation."""
