"""``python -m aoi_gym`` is the ``aoi-gym`` command."""

from _aoi_gym_command import main

if __name__ == "__main__":
    main()
