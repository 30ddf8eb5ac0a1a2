mesh: {plaintext: true}
timers: {profile: mesh}
