"""Runs other programs, and starts of larder that are meant to fail."""
import subprocess

from harness import BUILD, PATIENCE


def output_of(*command, **options):
    """Fails unless the program succeeds."""
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                            timeout=PATIENCE, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def refusal(*flags):
    """What larder says when these flags stop it from starting."""
    result = subprocess.run([BUILD / "larder", "-u", "root", "-p", "-1", *map(str, flags)],
                            capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode > 0, result.stderr
    return result.stderr


def is_closed(client):
    """Waits for the next byte, and says whether the end came instead."""
    try:
        return client.read(1) == b""
    except ConnectionResetError:
        return True
