// Loaded before a child process's own code. Its parent sends the seconds to move on by.
import { clock } from './clock.mjs';

process.on('message', (seconds) => (clock.advance(seconds), process.send('moved')));
