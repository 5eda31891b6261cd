"""The `safe-gym` command. With no arguments it trains PPO three ways on the default plant."""

from safe_gym.agents.cli import main

if __name__ == "__main__":
    main()
